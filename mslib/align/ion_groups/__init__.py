"""Internal. Groups the ions of one small molecule: its adducts, multimers and in-source fragments."""
