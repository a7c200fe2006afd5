"""Many fits: groups, the bootstrap, the choice of K, designs and Monte Carlo."""
