"""Monte Carlo of mechanism and estimator. The product's only seeded noise is here."""
