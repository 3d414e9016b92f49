"""The steps that commands are made of. Each joins tables, maths and shards for one job."""
