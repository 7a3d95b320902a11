"""A gridding service that a team shares. It speaks OGC API - Processes, and runs jobs as the command does."""
