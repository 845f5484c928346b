"""The parts of ``hedging``: options, instruments, the hedger's account, and rules."""
