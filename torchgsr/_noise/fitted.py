"""The constants that `python -m benchmarks.tuning.noise` fits and writes here."""

# The log odds that there is noise: a constant, and the weights of `Evidence.looseness`, of the
# last four `Evidence.cues`.
IS_NOISE = (7.53, -8.54, -2.5, 0.71, -0.95, -1.12)
# How far the log level falls when there seems to be none.
DOUBT = 0.29
# The log odds that it is correlated: a constant, and the weights of `Evidence.cues`.
IS_CORRELATED = (4.58, -7.42, 0.18, -4.21, 9.58, -12.13, -1.12)
# How much of the upper band's excess over the high band is texture in that one too.
TEXTURE = 0.45
# The rise of correlated noise from the middle band to the low one, for luma and for chroma,
RISE = (0.34, 0.5)
# and the share of the measured rise that is added to it.
SEEN_RISE = (-0.46, 1.12)
# How far correlated noise is above that of the calmest blocks, for each unit of looseness.
SHORTFALL = 0.28
# Noise that is correlated, or depends on brightness, is filtered this far above its level.
CORRELATED_MARGIN = 1.39
UNEVEN_MARGIN = 1.06
# Whitening adds this share of the mean power to every frequency, which limits how far it sharpens.
FLOOR = 0.76
