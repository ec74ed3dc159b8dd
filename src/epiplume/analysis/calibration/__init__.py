"""What fit, bootstrap, abc and mcmc share: the data, the likelihood and the searches."""
