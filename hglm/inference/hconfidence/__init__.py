"""The approximate h-confidences C1, C2 and C3, the parametric bootstrap, and the plug-in method."""
