"""The constants that `python -m benchmarks.tuning.noise` fits and writes here."""

# The log odds that there is noise: a constant, and the weights of `Evidence.looseness`, of the
# last four `Evidence.cues`.
IS_NOISE = (7.36, -8.22, -2.84, 0.63, -0.17, -1.2)
# How far the log level falls when there seems to be none.
DOUBT = 0.46
# The log odds that it is correlated: a constant, and the weights of `Evidence.cues`.
IS_CORRELATED = (4.27, -7.35, 0.23, -3.81, 9.72, -15.04, -0.89)
# How much of the upper band's excess over the high band is texture in that one too.
TEXTURE = 0.6
# The rise of correlated noise from the middle band to the low one, for luma and for chroma,
RISE = (0.36, 0.42)
# and the share of the measured rise that is added to it.
SEEN_RISE = (-0.36, 1.15)
# How far correlated noise is above that of the calmest blocks, for each unit of looseness.
SHORTFALL = 0.45
# Noise that is correlated, or depends on brightness, is filtered this far above its level.
CORRELATED_MARGIN = 1.37
UNEVEN_MARGIN = 1.04
# Whitening adds this share of the mean power to every frequency, which limits how far it sharpens.
FLOOR = 0.75
