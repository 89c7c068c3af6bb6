"""The paper's Figures 4 to 8, run again."""
