"""The guard in front of each device. It checks every command, whoever sent it, and never clips one."""
