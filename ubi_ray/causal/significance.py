"""The critical values of the normal distribution that the tests and intervals share."""

Z_95 = 1.959964  # A two-sided 95% interval reaches this many standard errors each way.
Z_99 = 2.576  # The same at 99%. An effect must pass this stricter test before a plan spends on it.
# A trial is not taken as random if its arms differed beforehand by this many standard errors. It is
# a judgement. Chance gives it to under one covariate in a million, so a sound trial is not lost.
Z_NOT_RANDOM = 5.0
