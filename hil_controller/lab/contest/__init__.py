"""Ours and other defences on one home, one lagging plant and one tariff, scored by cost and by attack."""
