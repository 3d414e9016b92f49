"""Read the user's files into checked, typed columns, and write result tables.

An input passes through these modules in order:

- `source` lists a table's files and splits them into *pieces*, which can be read independently.
- `layout` decides each column's *role*: what it means to us, such as the premium or the period.
  `schema` lists the roles.
- `staging` checks and types every row, and writes it to a *bucket*, a hash partition by driver id.
  The table is then *staged*.
- `meaning` looks at a sample of the staged rows, to find roles that the names did not reveal.
- `policies` reads a bucket back as arrays, joined to its claims.

`findings` collects what is wrong along the way, `outputs` writes results, and `storage` gives local
disk and S3 one interface.
"""
