"""The parts of the text reader. Start at `dialect.sniff`, which works out how a file is laid out."""
