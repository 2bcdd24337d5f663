"""The estimators, as expressions. The package's top level exports them."""
