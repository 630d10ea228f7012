"""The simulations of Wallis, Bonaldi, Brown & Battye (2015), repeated with hpcmap."""
