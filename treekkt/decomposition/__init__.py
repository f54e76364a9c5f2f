"""The rival methods: operator splitting and nested Benders decomposition."""
