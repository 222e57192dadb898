"""Forward problems: the equation, its conditions, and steady and transient solves."""
