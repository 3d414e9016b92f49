"""All drivers together: shadow prices, budgets and the proof."""
