"""treekkt as the linear solver of Clarabel, in the place of Panua PARDISO."""
