"""Small networks that learn to predict hidden neurons from the others."""
