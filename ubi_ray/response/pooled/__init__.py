"""The default fit, which pools drivers by empirical Bayes."""
