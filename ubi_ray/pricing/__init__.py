"""From drivers and budgets to a plan and its proof."""
