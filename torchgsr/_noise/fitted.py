"""The constants that `python -m benchmarks.tuning.noise` fits and writes here."""

# The log odds that there is noise: a constant, and the weights of `Evidence.looseness`, of the
# last four `Evidence.cues`.
IS_NOISE = (8.02, -8.52, -1.8, 1.08, -1.56, -0.77)
# How far the log level falls when there seems to be none.
DOUBT = 0.22
# The log odds that it is correlated: a constant, and the weights of `Evidence.cues`.
IS_CORRELATED = (4.53, -8.0, 8.71, 8.85, 3.0, -4.53, 9.13, -10.9, -1.28)
# How much of the upper band's excess over the high band is texture in that one too.
TEXTURE = 0.26
# The rise of correlated noise from the middle band to the low one, for luma and for chroma,
RISE = (0.26, 0.48)
# and the share of the measured rise that is added to it.
SEEN_RISE = (-0.56, 1.08)
# How far correlated noise is above that of the calmest blocks, for each unit of looseness.
SHORTFALL = -0.1
# And how far, if a camera has worked on it already: for luma and for chroma.
PROCESSED = (0.3, 1.0)
# Noise that is correlated, or depends on brightness, is filtered this far above its level.
CORRELATED_MARGIN = 1.5
UNEVEN_MARGIN = 1.06
# Whitening adds this share of the mean power to every frequency, which limits how far it sharpens.
LEEWAY = 0.68
