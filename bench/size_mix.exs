RoostBench.main(RoostBench.Topic.SizeMix, System.argv())
