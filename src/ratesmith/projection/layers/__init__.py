"""Excesses and limits: the sizes of losses from the ground up, and what each layer of them costs."""
