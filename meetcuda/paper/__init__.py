"""The experiments of Yamada and Chao, their figures, and a score for each claim."""
