"""How rare an event was and what changed it, and the effects of controls."""
