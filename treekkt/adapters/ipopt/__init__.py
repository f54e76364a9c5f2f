"""treekkt as the linear solver of Ipopt."""
