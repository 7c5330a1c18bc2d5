"""What is asked of a weak form: a static solution, eigenvalues, or a family of solutions."""
