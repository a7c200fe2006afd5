"""The penalised log-likelihood of a model, with its derivatives, from passes over the rows."""
