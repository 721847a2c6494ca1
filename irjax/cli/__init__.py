"""The `irjax` command. Presentation only; JAX is imported once there is work."""
