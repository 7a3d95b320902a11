"""ASEG-GDF2, in which Australian airborne surveys are delivered."""
