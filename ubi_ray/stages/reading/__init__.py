"""From the user's tables to checked rows in buckets."""
