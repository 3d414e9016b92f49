"""Laying out the history of each shard: its `panels`, and for earn-back plans its past `offers`."""
