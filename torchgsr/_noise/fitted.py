"""The constants that `python -m benchmarks.tuning.noise` fits and writes here."""

# The log odds that there is noise: a constant, and the weights of `Evidence.looseness`, of the
# last four `Evidence.cues`.
IS_NOISE = (6.0, -7.7, -1.2, 2.0, -6.4, -1.2)
# How far the log level falls when there seems to be none.
DOUBT = 0.62
# The log odds that it is correlated: a constant, and the weights of `Evidence.cues`.
IS_CORRELATED = (3.25, -7.24, -0.05, -3.75, 10.67, -11.94, -0.5)
# How much of the upper band's excess over the high band is texture in that one too.
TEXTURE = 1.12
# The rise of correlated noise from the middle band to the low one, for luma and for chroma,
RISE = (0.42, 0.53)
# and the share of the measured rise that is added to it.
SEEN_RISE = (-0.16, 1.41)
# How far correlated noise is above that of the calmest blocks, for each unit of looseness.
SHORTFALL = 0.6
# Noise that is correlated, or depends on brightness, is filtered this far above its level.
CORRELATED_MARGIN = 1.3
UNEVEN_MARGIN = 1.08
# Whitening adds this share of the mean power to every frequency, which limits how far it sharpens.
FLOOR = 0.35
