"""One period of a programme: learn, assign and plan. `reprice` and `simulate` both run this."""
