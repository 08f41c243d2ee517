"""Power series that keep their digits however small a coefficient is."""
