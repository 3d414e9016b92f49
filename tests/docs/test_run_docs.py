"""The script that runs the docs' code keeps a page's state, and reports what it did not run."""

import pytest

from tools import run_docs

PAGE = """\
```sh
make nothing
echo 3 > number.txt    # to make a file
```
```python
from pathlib import Path
number = int(Path("number.txt").read_text())
```
```python
assert number == 3
```
```python
assert number == 4
```
```sh
false
true
```
```text
This is not code.
```
"""


def test_a_page_runs_in_order_and_its_failures_are_named(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    assert run_docs.run_page(page, tmp_path) == (
        ["page.md:1", "page.md:5", "page.md:9"],
        ["page.md:1: make nothing"],
        ["page.md:12", "page.md:15"],
    )


@pytest.mark.parametrize(
    ("line", "is_passed_over"),
    [
        ("ray up cluster.yaml", True),
        ("cd deploy && ray stop", True),
        ("aws s3 ls", True),
        ("ubi-ray verify s3://BUCKET/run", True),
        ("ubi-ray demo --address head:6379", True),
        ("ubi-ray demo --workers 2", False),
        ("python -m ubi_ray demo", False),
    ],
)
def test_only_what_needs_a_cluster_or_aws_is_passed_over(line, is_passed_over):
    assert bool(run_docs.PASSED_OVER.search(line)) == is_passed_over
