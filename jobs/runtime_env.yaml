# Ships this checkout to every node. Its dependencies come from the nodes, as in cluster.yaml.
# Submit from the top of the checkout. Anything that git ignores stays behind as well.
working_dir: .
excludes: [/.git, /.venv, /benchmarks, /docs, /tests, "*.csv", "*.gz", "*.parquet", "*.xlsx"]
