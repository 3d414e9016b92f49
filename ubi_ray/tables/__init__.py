"""From files to checked, typed columns, and back."""
