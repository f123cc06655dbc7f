"""The constants that `python -m benchmarks.tuning.noise` fits and writes here."""

# The log odds that there is noise: a constant, and the weights of `Evidence.looseness`, of the
# last four `Evidence.cues`.
IS_NOISE = (7.18, -7.86, -1.65, 0.9, -4.57, 0.32)
# How far the log level falls when there seems to be none.
DOUBT = 0.51
# The log odds that it is correlated: a constant, and the weights of `Evidence.cues`.
IS_CORRELATED = (3.48, -7.36, 0.5, -3.01, 10.85, -12.69, -0.79)
# How much of the upper band's excess over the high band is texture in that one too.
TEXTURE = 0.77
# The rise of correlated noise from the middle band to the low one, for luma and for chroma,
RISE = (0.28, 0.49)
# and the share of the measured rise that is added to it.
SEEN_RISE = (-0.3, 1.37)
# How far correlated noise is above that of the calmest blocks, for each unit of looseness.
SHORTFALL = 0.53
# Noise that is correlated, or depends on brightness, is filtered this far above its level.
CORRELATED_MARGIN = 1.36
UNEVEN_MARGIN = 1.04
# Whitening adds this share of the mean power to every frequency, which limits how far it sharpens.
FLOOR = 0.7
