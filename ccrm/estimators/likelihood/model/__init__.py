"""What is estimated: blocks of parameters, the model that lists them, and its working units."""
