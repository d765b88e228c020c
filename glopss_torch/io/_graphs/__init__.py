"""Files of graphs, and of facts about their nodes."""
