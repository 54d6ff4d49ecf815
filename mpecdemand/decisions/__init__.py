"""Decision models on an estimated demand: pricing and assortment."""
