"""One stepper for every system: predict, correct, choose the step, locate events."""
