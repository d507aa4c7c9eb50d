% Simulate a small cell in watts, send it one block, and compare the answer with the truth.
% Start a service first with `juicerx serve`.
url = getenv('JUICERX_URL');
if isempty(url)
    url = 'http://127.0.0.1:8000';
end

N = 50; M = 8; L = 16; sigma2 = 1e-16; gain = 1e-13;
gaussian = @(m, n) complex(randn(m, n), randn(m, n)) / sqrt(2);
Phi = exp(1j * pi / 2 * (randi(4, L, N) + 0.5)) / sqrt(L);
R = zeros(M, M, N);
for n = 1:N
    R(:, :, n) = gain * toeplitz((0.9 * exp(2j * pi * n / N)) .^ (0:M - 1));
end

active = [3; 17; 40];
X = zeros(numel(active), M);
for k = 1:numel(active)
    X(k, :) = chol(R(:, :, active(k)), 'lower') * gaussian(M, 1);
end
Y = Phi(:, active) * X + sqrt(sigma2) * gaussian(L, M);

c = JuicerxCell(url, 'matlab-example');
c.create(Phi, 'covariances', R, 'noise_variance', sigma2);
r = c.receive(Y);
c.remove();

fprintf('Active columns: %s\n', mat2str(r.active_from_1'));
fprintf('Channel error: %.1f dB\n', 20 * log10(norm(r.channels - X, 'fro') / norm(X, 'fro')));
