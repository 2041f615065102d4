"""The G-limits of media whose grains are known: periodic functions, random 1D media and images."""
