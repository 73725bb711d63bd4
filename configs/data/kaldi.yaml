name: kaldi
