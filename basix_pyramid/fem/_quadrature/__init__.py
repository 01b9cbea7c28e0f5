"""Which rule an integrand gets, on every route."""
