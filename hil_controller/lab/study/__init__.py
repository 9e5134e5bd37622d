"""The paper's tables and the comparison of the two algorithms, run and reported."""
