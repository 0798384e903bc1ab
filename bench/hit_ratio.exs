RoostBench.main(RoostBench.Topic.HitRatio, System.argv())
