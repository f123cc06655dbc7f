"""The constants that `python -m benchmarks.tuning.noise` fits and writes here."""

# The log odds that there is noise: a constant, and the weights of `Evidence.looseness`, of the
# last two slopes and of the kurtosis.
IS_NOISE = (6.5, -7.0, -2.0, 0.0, -4.0)
# How far the log level falls when there seems to be none.
DOUBT = 0.6
# The log odds that it is correlated: a constant, and the weights of `Evidence.cues`.
IS_CORRELATED = (4.0, -6.5, -1.0, -4.0, 10.0, -10.0)
# How much of the upper band's excess over the high band is texture in that one too.
TEXTURE = 1.2
# The rise of correlated noise from the middle band to the low one, for luma and for chroma,
RISE = (0.7, 0.3)
# and the share of the measured rise that is added to it.
SEEN_RISE = (0.0, 1.0)
# Noise that is correlated, or depends on brightness, is filtered this far above its level.
CORRELATED_MARGIN = 1.25
UNEVEN_MARGIN = 1.1
# Whitening adds this share of the mean power to every frequency, which limits how far it sharpens.
FLOOR = 0.25
