"""Our mechanism and accountant in an Opacus training loop. Nothing else in the product imports Opacus."""
