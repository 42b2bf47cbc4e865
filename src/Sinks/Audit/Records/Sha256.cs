using System.Runtime.InteropServices;
using System.Security.Cryptography;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Audit.Records;

/// <summary>
/// Hashes many short texts, one at a time. On Linux .NET clears OpenSSL's queue of errors twice for each hash, which costs as much
/// as hashing a record. So where .NET uses OpenSSL 3, this calls the same library itself.
/// </summary>
internal sealed class Sha256 : IDisposable
{
    private const string Library = "libcrypto.so.3";

    private static readonly bool HasOpenSsl3 =
        OperatingSystem.IsLinux() && SafeEvpPKeyHandle.OpenSslVersion >> 28 == 3 && NativeLibrary.TryLoad(Library, out _);

    private readonly Context? _context;
    private readonly IncrementalHash? _portable;

    public Sha256()
    {
        if (!HasOpenSsl3)
        {
            _portable = IncrementalHash.CreateHash(HashAlgorithmName.SHA256);
            return;
        }

        _context = EVP_MD_CTX_new();
        Check(_context.IsInvalid ? 0 : EVP_DigestInit_ex2(_context, EVP_sha256(), parameters: 0));
    }

    public void Hash(ReadOnlySpan<byte> text, Span<byte> hash)
    {
        ArgumentOutOfRangeException.ThrowIfLessThan(hash.Length, SHA256.HashSizeInBytes);
        if (_context is null)
        {
            _portable!.AppendData(text);
            _portable.GetHashAndReset(hash);
            return;
        }

        Check(EVP_DigestUpdate(_context, ref MemoryMarshal.GetReference(text), (nuint)text.Length));
        Check(EVP_DigestFinal_ex(_context, ref MemoryMarshal.GetReference(hash), length: 0));

        // Without an algorithm, the context starts over with the one that it has.
        Check(EVP_DigestInit_ex2(_context, algorithm: 0, parameters: 0));
    }

    public void Dispose()
    {
        _context?.Dispose();
        _portable?.Dispose();
    }

    private static void Check(int result)
    {
        if (result != 1)
            throw new CryptographicException("OpenSSL cannot compute SHA-256.");
    }

    [DllImport(Library)]
    private static extern nint EVP_sha256();

    [DllImport(Library)]
    private static extern Context EVP_MD_CTX_new();

    [DllImport(Library)]
    private static extern void EVP_MD_CTX_free(nint context);

    [DllImport(Library)]
    private static extern int EVP_DigestInit_ex2(Context context, nint algorithm, nint parameters);

    [DllImport(Library)]
    private static extern int EVP_DigestUpdate(Context context, ref byte text, nuint length);

    [DllImport(Library)]
    private static extern int EVP_DigestFinal_ex(Context context, ref byte hash, nint length);

    private sealed class Context() : SafeHandleZeroOrMinusOneIsInvalid(ownsHandle: true)
    {
        protected override bool ReleaseHandle()
        {
            EVP_MD_CTX_free(handle);
            return true;
        }
    }
}
