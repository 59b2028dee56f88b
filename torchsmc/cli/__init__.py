"""The commands: parsing and wiring. Torch is loaded only once there is work to do."""
