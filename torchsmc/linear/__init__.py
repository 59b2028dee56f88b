"""Linear systems for one sparsity pattern and many samples: analyse once, factorise, solve."""
