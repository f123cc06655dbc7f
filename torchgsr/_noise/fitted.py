"""The constants that `python -m benchmarks.tuning.correlated` fits and writes here."""

# Correlated noise's rise from the middle ring to the low one,
LUMA_RISE = 0.42
CHROMA_RISE = 0.0
# and the coefficient of the measured rise, which is added to it.
LUMA_RISE_SLOPE = -0.57
CHROMA_RISE_SLOPE = 0.54
# The log gain of chroma, and what is added for each unit that chroma is weaker than luma.
CHROMA_GAIN = 0.35
WEAK_CHROMA_GAIN = 0.55
# Whitening adds this share of the mean power to every frequency, which limits how far it sharpens.
LEEWAY = 0.3
