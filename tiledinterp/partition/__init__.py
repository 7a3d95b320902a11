"""Points that stay on storage: the scan, their identity, the shuffle, and the files of buckets."""
