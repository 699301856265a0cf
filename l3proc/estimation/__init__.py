"""From corrected samples to maps and their errors: the covariance model, the methods and the budget."""
